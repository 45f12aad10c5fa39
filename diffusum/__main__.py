from diffusum.cli import main

main()
