"""Telling a user's own code from that of installed packages."""

import sys
import sysconfig

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def is_users(module_name: str | None) -> bool:
    """Is this a script, a notebook or a module beside them, which may be edited at any time?"""
    package = (module_name or "").partition(".")[0]
    if package == "jaxr0" or package in sys.stdlib_module_names:
        return False
    path = getattr(sys.modules.get(module_name or ""), "__file__", None) or ""
    return package == "__main__" or not path.startswith(_INSTALLED)
