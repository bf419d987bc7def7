"""``python -m napari_mspix`` is the ``napari-mspix`` command."""

from napari_mspix.cli import main

if __name__ == "__main__":
    main()
