"""Sequential approximate optimisation, for designs of many sizes on few evaluations."""
