"""The methods of inference, one module each. A new one is a module, and a line in `_MODULES`."""

from importlib import import_module

from .base import Method

# In the order in which they are listed to users. Each module has a tuple `METHODS`.
_MODULES = (
    "profile",
    "wald",
    "clr",
    "clr_exact",
    "lack_of_fit",
    "bayes",
    "jackknife",
    "bootstrap",
    "calibrated",
)
REGISTRY: dict[str, Method] = {
    method.name: method
    for module in _MODULES
    for method in import_module(f".{module}", __name__).METHODS
}
