from firecardiac.cli import main

main()
