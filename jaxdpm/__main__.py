from jaxdpm._app.cli import main

main()
