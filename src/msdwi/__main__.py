from msdwi.cli.main import main

main()
