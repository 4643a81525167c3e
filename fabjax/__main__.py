from fabjax.cli import main

main()
