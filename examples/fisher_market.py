"""Fisher markets as static Stackelberg games: prices lead, and buyers respond within their budgets.

    min_{p >= 0} max_{X >= 0, Xp <= b}  Σ_j p_j + Σ_i b_i log u_i(X_i)

Run `python examples/fisher_market.py` for the prices of one market under each kind of utility.
"""

import torch

from ray_stackelberg.minmax import Box, Problem, Simplex, nested_sgda

UTILITIES = ("linear", "cobb_douglas", "leontief")


def market_prices(utility, values, budgets, seed=0):
    """Equilibrium prices of goods in unit supply, for `values` [buyers, goods] and `budgets` [buyers].

    The solver's defaults want numbers near 1, so money is counted in mean budgets. Prices add up to the
    budgets at a solution, so they are sought on that simplex.
    """
    (buyers, goods), unit = values.shape, budgets.mean()
    money, taste = budgets / unit, values / values.sum(dim=1, keepdim=True)
    if utility == "leontief":
        # A buyer wastes nothing, so its bundle is its requirements times one number: its utility.
        def bundle(amounts):
            return amounts[:, None] * taste * goods / buyers

        log_utility, follower_set = torch.log, Box([0.1] * buyers, [10.0] * buyers)
    else:

        def bundle(amounts):
            return amounts / buyers

        def log_utility(amounts):
            return (taste * amounts).sum(dim=1).log() if utility == "linear" else (taste * amounts.log()).sum(dim=1)

        floor = 0.0 if utility == "linear" else 0.05
        follower_set = Box(torch.full((buyers, goods), floor), torch.full((buyers, goods), 2.0 * buyers))

    problem = Problem(
        objective=lambda prices, amounts: prices.sum() + money @ log_utility(amounts),
        constraint=lambda prices, amounts: money - bundle(amounts) @ prices,
        leader_set=Simplex(goods, float(money.sum())),
        follower_set=follower_set,
    )
    options = {
        "linear": {"leader_lr": 0.003, "follower_lr": 5.0, "inner_iterations": 1, "iterations": 10_000},
        "cobb_douglas": {"leader_lr": 0.1, "follower_lr": 1.0, "inner_iterations": 3, "iterations": 400},
        "leontief": {"leader_lr": 3.0, "follower_lr": 0.3, "inner_iterations": 10, "iterations": 1000},
    }[utility]
    return nested_sgda(problem, seed=seed, step_rule="constant", **options).leader * unit


def random_market(seed, buyers=5, goods=8):
    generator = torch.Generator().manual_seed(seed)
    return 5 + 10 * torch.rand(buyers, goods, generator=generator), 100 + 10 * torch.rand(buyers, generator=generator)


if __name__ == "__main__":
    for kind in UTILITIES:
        print(f"{kind:13}", " ".join(f"{price:6.1f}" for price in market_prices(kind, *random_market(0))))
