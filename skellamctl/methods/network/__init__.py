"""The network that proposes an estimate of a plane, and the method `learned`."""
