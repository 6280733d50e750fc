"""The command: arguments in, calls out."""

from bayes_langevin.cli.commands import app as app
from bayes_langevin.cli.commands import main as main
