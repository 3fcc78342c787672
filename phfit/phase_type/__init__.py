"""Phase-type laws, and the fit of a Coxian: model, family, EM, search and kernels. Internal."""
