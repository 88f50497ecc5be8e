"""Which sites to open, what each keeps, and whom each serves (SCDNP).

Bektas, Oguz and Ouveysi, "Designing cost-effective content distribution networks". Every method
leaves its lower bound in the `Search` that it is given. All but `greedy` need HiGHS.
"""

from controller.placement.design.benders import benders, mb1
from controller.placement.design.exact import exact
from controller.placement.design.greedy import greedy
from controller.placement.design.instance import Design, Instance
from controller.placement.design.linearised import TooLarge, lp_bound, milp

__all__ = [
    "Design",
    "Instance",
    "TooLarge",
    "benders",
    "exact",
    "greedy",
    "lp_bound",
    "mb1",
    "milp",
]
