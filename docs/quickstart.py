from sm_nlci import SemilinearModel, datasets

data = datasets.load("renal_b")  # kidney function by day after a transplant
res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
print(res.summary())
