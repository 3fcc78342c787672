from phfit.cli import main

raise SystemExit(main())
