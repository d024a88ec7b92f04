"""Telling a user's own code from that of installed packages."""

import sys
import sysconfig

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def is_users(module_name: str | None) -> bool:
    """Is this a script, a notebook or a module beside them, which may be edited at any time?"""
    package = (module_name or "").partition(".")[0]
    if package == "jaxr0" or package in sys.stdlib_module_names:
        return False
    # A part of a compiled extension has no file of its own, and nor has a namespace package.
    paths = [getattr(sys.modules.get(name), "__file__", None) or "" for name in (module_name or "", package)]
    return package == "__main__" or not any(path.startswith(_INSTALLED) for path in paths)
