"""The safety filter: barriers give linear constraints on the input, and one QP meets them."""
