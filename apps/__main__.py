"""Run the `pnc` command as `python -m gr_pnc.apps`."""

from gr_pnc.apps.cli import main

main()
