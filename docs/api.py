"""Build the API reference from the docstrings: `python docs/api.py FOLDER`.

It fails if an exported name has no docstring of its own, or no place in the pages.
"""

import importlib
import sys
import warnings
from pathlib import Path

import pdoc.doc
import pdoc.render

import rarejax


def main(folder: Path) -> None:
    names = ["rarejax", *(f"rarejax.{name}" for name in rarejax._PACKAGES)]
    for name in rarejax.__all__:  # These load on first use, and pdoc reads only what is loaded.
        setattr(rarejax, name, getattr(rarejax, name))
    warnings.filterwarnings("ignore", module="pdoc")  # It cannot follow jaxtyping's shapes.
    modules = {name: pdoc.doc.Module(importlib.import_module(name)) for name in names}
    pdoc.render.configure(docformat="google", show_source=False, search=False)
    missing = []
    for name, module in modules.items():
        page = pdoc.render.html_module(module, modules)
        path = folder / f"{name.replace('.', '/')}.html"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(page, "utf-8")
        for member in module.obj.__all__:
            if not getattr(module.obj, member).__doc__ or f'id="{member}"' not in page:
                missing.append(f"{name}.{member}")
    (folder / "index.html").write_text(pdoc.render.html_index(modules), "utf-8")
    if missing:
        sys.exit(f"Undocumented: {', '.join(missing)}")
    print(f"The reference begins at {folder / 'index.html'}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
