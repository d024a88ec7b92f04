from jaxr0._cli.main import main

raise SystemExit(main())
