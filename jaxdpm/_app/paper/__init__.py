"""This package is `jaxdpm reproduce`.

printed.csv holds the values of Tables 1 to 7 of I. V. Konnov, "Decentralized Multi-Agent
Optimization Based on a Penalty Method", arXiv:2008.04206.
"""
