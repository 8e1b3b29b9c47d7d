"""What a method or a channel of your own is made of.

The members that the API page lists are kept for good.
"""

from jaxdpm._methods.base import Method
from jaxdpm._methods.round import Round
from jaxdpm._network.channel import Channel, Messages
from jaxdpm._numerics.parameters import parameter
from jaxdpm._problem.setup import Setup

__all__ = ["Channel", "Messages", "Method", "Round", "Setup", "parameter"]
