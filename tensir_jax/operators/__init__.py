"""Band factors and sums of Kronecker products, as pytrees."""
