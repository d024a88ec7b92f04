"""Pickling a user's model and function for a worker that has never seen their code."""

import abc
import dataclasses
import inspect
import io
import sys
import threading
from typing import Any

import cloudpickle
import equinox as eqx

from .fingerprint import is_users, users_modules

_REBUILT = {"__dict__", "__weakref__", "__dataclass_fields__", "__dataclass_params__", "_abc_impl"}
_registry = threading.Lock()


def _bare_class(kind: type, name: str, bases: tuple, module: str, fields: dict[str, dict]) -> type:
    namespace: dict[str, Any] = {field: dataclasses.field(kw_only=True, **options) for field, options in fields.items()}
    return kind(name, bases, namespace | {"__module__": module, "__annotations__": dict.fromkeys(fields, Any)})


def _fill_class(cls: type, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        setattr(cls, name, value)
    abc.update_abstractmethods(cls)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        """Equinox reads a class's fields as it is created, but cloudpickle would add them afterwards."""
        if not (isinstance(obj, type) and issubclass(obj, eqx.Module) and is_users(obj.__module__)):
            return super().reducer_override(obj)
        own = inspect.get_annotations(obj)
        fields = {
            field.name: {"metadata": dict(field.metadata), "init": field.init}
            for field in dataclasses.fields(obj)
            if field.name in own
        }
        attributes = {
            name: value for name, value in vars(obj).items() if name not in _REBUILT and not name.startswith("__annot")
        }
        bare = type(obj), obj.__name__, obj.__bases__, obj.__module__, fields
        return _bare_class, bare, attributes, None, None, _fill_class


def packed(fn: Any, model: Any) -> bytes:
    """Code that is not installed travels by value, with its globals as they are now.

    A worker that imported it instead could silently read an older file, or miss an edited global.
    """
    with _registry, io.BytesIO() as file:
        names = users_modules((fn, model)) - cloudpickle.list_registry_pickle_by_value() - {"__main__"}
        modules = [sys.modules[name] for name in names if getattr(sys.modules.get(name), "__name__", None) == name]
        try:
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            _Pickler(file).dump((fn, model))
        except Exception as error:
            raise TypeError(
                f"The function or the model cannot be sent to the workers: {error}. "
                "Keep open files, locks and clients out of what they read."
            ) from error
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
        return file.getvalue()
