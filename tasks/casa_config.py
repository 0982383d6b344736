"""A CASA configuration that uses the packaged measures data and never downloads: export CASASITECONFIG=<this file>."""

import casadata

measurespath = casadata.datapath
measures_auto_update = False
data_auto_update = False
