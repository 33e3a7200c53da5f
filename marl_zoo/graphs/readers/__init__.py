"""Network files and networkx graphs in, one validated `nx.DiGraph` out.

Each format's module turns a file into a `Listing`; `build` checks listings and joins them.
"""

from marl_zoo.graphs.readers.build import clean_graph
from marl_zoo.graphs.readers.formats import read_graph, read_sites
from marl_zoo.graphs.readers.vocabulary import Vocabulary

__all__ = ["Vocabulary", "clean_graph", "read_graph", "read_sites"]
