from gr_pnc.apps.cli import main

main()
