"""From a verified pair to the patched function, feedback laws, plots and code."""

if __name__ == "control":
    # Python was started at the top of the source tree, where this folder hides python-control.
    import sys
    from importlib.machinery import PathFinder
    from importlib.util import module_from_spec
    from pathlib import Path

    _top = Path(__file__).resolve().parents[1]
    _spec = PathFinder.find_spec(__name__, [p for p in sys.path if Path(p).resolve() != _top])
    if not (_spec and _spec.loader):
        raise ModuleNotFoundError("No module named 'control'", name=__name__)
    sys.modules[__name__] = module_from_spec(_spec)
    _spec.loader.exec_module(sys.modules[__name__])
