"""Least OSPF cost, over the links that meet the request."""

from qosd.paths.algorithm import Algorithm
from qosd.paths.constraints import Weight
from qosd.paths.dijkstra import by_cost
from qosd.paths.graph import Graph
from qosd.paths.request import Request


class ShortestPath(Algorithm):
    def weight(self, graph: Graph, request: Request) -> Weight:
        return by_cost(graph)
