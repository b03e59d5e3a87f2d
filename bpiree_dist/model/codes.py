"""The numbers by which compiled loops tell the shipped losses and penalties apart."""

SQUARED, LOGISTIC, HUBER, CAUCHY = range(4)
ELASTIC_NET, LP, LOG, MCP, SCAD = range(5)

LossCode = tuple[int, float]
PenaltyCode = tuple[int, float, float]
