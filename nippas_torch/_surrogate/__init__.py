"""What users get: the surrogate, and the result of a run."""

from nippas_torch._migrations.pickles import forwarding

__getattr__ = forwarding(__name__)
