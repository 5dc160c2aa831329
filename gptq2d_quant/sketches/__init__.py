"""Kronecker factors of each layer's Hessian: collecting, regularizing and storing them."""
