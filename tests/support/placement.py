"""Random placement problems, and an audit that is independent of the algorithms' own sums."""

import numpy as np

from controller.placement.instance import Instance


def random_instance(seed, most_nodes=6, most_items=40):
    """Any tree, with routers, idle nodes, and unequal sizes, tastes and links."""
    random = np.random.default_rng(seed)
    nodes, items = random.integers(1, most_nodes + 1), random.integers(1, most_items + 1)
    demand = random.pareto(1.5, items) * random.choice([0, 1, 1, 3], (nodes, 1))
    if random.random() < 0.5:
        demand = demand * random.integers(0, 4, (nodes, items))
    sizes = random.integers(1, random.choice([2, 6]), items)
    up, down = random.choice([0, 0.02, 0.1, 0.3, 9], (2, nodes)) * (demand @ sizes).mean()
    parents = [random.integers(-1, n) if random.random() < 0.4 else -1 for n in range(nodes)]
    capacity = random.integers(0, sizes.sum() // 2 + 2, nodes)
    return Instance.of(demand, capacity, up=up, down=down, sizes=sizes, parents=parents)


def audit(instance, held, loans):
    """Checks every limit and returns the hits. `loans[node]` has (item, lender, share) rows."""
    traffic = instance.matrix() * instance.sizes
    lent = np.zeros((instance.nodes, instance.nodes))
    hits = 0.0
    for node, chain in enumerate(instance.chains):
        assert len(set(held[node])) == len(held[node])
        assert sum(instance.sizes[item] for item in held[node]) <= instance.capacity[node]
        near = {item for stop in chain for item in held[stop]}
        hits += sum(traffic[node, item] for item in near)
        for item, lender, share in loans[node]:
            assert item in held[lender] and item not in held[node] and 0 < share <= 1
            lent[lender, node] += traffic[node, item] * share
    assert (lent.sum(axis=1) <= instance.up * (1 + 1e-9)).all()
    assert (lent.sum(axis=0) <= instance.down * (1 + 1e-9)).all()
    return hits + lent.sum()
