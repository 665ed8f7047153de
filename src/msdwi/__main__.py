import sys

from msdwi.cli.launcher import hand_over

hand_over(sys.argv[1:])

from msdwi.cli.main import main  # noqa: E402 - a job that is handed over need not wait for it

main()
