"""The measurements of `pnc bench`, and the checks of `pnc doctor`."""
