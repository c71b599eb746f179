"""The discrete operator: weights, symbol, preconditioner and boundary correction."""
