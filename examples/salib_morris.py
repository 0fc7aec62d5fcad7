"""Screen a model's parameters with SALib's Morris method: python examples/salib_morris.py MODEL OUTPUT"""

import sys

from SALib.analyze import morris as analysis
from SALib.sample import morris as design

import xrom

if len(sys.argv) != 3:
    sys.exit(__doc__)
rom = xrom.load(sys.argv[1])
names = rom.problem.parameter_names
study = {"num_vars": len(names), "names": names, "bounds": rom.problem.bounds.tolist()}

samples = design.sample(study, 200, seed=0)
flows = rom.solve(samples)
if not flows.converged.all():
    sys.exit("Some samples did not converge, and SALib needs them all.")
result = analysis.analyze(study, samples, flows.outputs()[sys.argv[2]], seed=0)
for name, effect, margin in zip(names, result["mu_star"], result["mu_star_conf"], strict=True):
    print(f"{name}: mean absolute effect {effect:.3g} +- {margin:.1g}")
