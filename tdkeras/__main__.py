from tdkeras.cli import main

main()
