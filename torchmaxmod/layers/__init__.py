"""Plain torch modules: the differentiable MAP, the trainable layer, and a frozen fit."""
