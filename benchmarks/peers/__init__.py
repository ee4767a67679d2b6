"""Other programs, each driven on our workloads. Each module's `find()` says whether it is installed."""
