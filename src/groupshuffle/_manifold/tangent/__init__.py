"""The tangent space: its normal equations, its dense matrices, and the Hessian."""
