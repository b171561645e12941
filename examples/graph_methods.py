"""Compare the paper's methods with the default search and the upper bound, on a random grid."""

from cdgeo.graph import random_instance, solve

instance = random_instance(12, 5, seed=1)

for method in ("random", "reattachment", "auto"):
    result = solve(*instance, method=method)
    print(f"{method}: warning distance {result.cd:.1f}, {result.cd / result.ceiling:.0%} of the upper bound")

print("Each step of Reattachment:")
for step in solve(*instance, method="reattachment").history:
    print(f"  CD {step.cd:6.1f}, cost {step.cost:6.1f}, {len(step.forced)} forced")
