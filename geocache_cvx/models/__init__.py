"""Problems 2, 3 and 4 in cvxpy, their variants, and the solvers behind them."""
