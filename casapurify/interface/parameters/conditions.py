"""The conditions under which parameters of several groups have an effect."""

from casapurify.interface.declaration import Condition

CONTINUUM = Condition("specmode='mfs'", lambda values: values["specmode"] == "mfs")
ITERATING = Condition("niter above 0", lambda values: values["niter"] != 0)
