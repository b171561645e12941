"""The evaluation model of a plan: the vehicle, the costs and the objective."""
