from sncpeer.cli import main

main()
