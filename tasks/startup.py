"""Makes the tasks built-in ones of the CASA shell.

Add these lines to ~/.casa/startup.py, or start CASA with --startupfile and this file.
"""

from casapurify import install_casa_tasks

install_casa_tasks(globals())
