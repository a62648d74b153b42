"""The nonlinear iteration. It works on arrays, and knows no mesh and no form."""
