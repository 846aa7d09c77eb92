"""Reliability: the risk that generators and network cannot serve the load."""

from pfjax.stochastic.reliability.generation import GenerationAdequacy, generation_adequacy
from pfjax.stochastic.reliability.gradients import AdequacyGradients, adequacy_gradients
from pfjax.stochastic.reliability.markov import markov_law
from pfjax.stochastic.reliability.network_flow import NetworkFlows, network_flows
from pfjax.stochastic.reliability.outages import OutageRates, OutageState
from pfjax.stochastic.reliability.result import Adequacy, Estimate
from pfjax.stochastic.reliability.samplers import (
    Block,
    CrossEntropy,
    Enumeration,
    Gibbs,
    Independent,
    Sequential,
    Sobol,
)
from pfjax.stochastic.reliability.single_state import Shedding, least_shedding
from pfjax.stochastic.reliability.study import adequacy
from pfjax.stochastic.reliability.system import FlowModel

Outages = OutageRates  # its former name

__all__ = [
    "Adequacy",
    "AdequacyGradients",
    "Block",
    "CrossEntropy",
    "Enumeration",
    "Estimate",
    "FlowModel",
    "GenerationAdequacy",
    "Gibbs",
    "Independent",
    "NetworkFlows",
    "OutageRates",
    "OutageState",
    "Outages",
    "Sequential",
    "Shedding",
    "Sobol",
    "adequacy",
    "adequacy_gradients",
    "generation_adequacy",
    "least_shedding",
    "markov_law",
    "network_flows",
]
