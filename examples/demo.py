"""Correct a fit to self-reported BMI, with measured BMI for a tenth of the rows."""

import indirect_nb as inb

data = inb.datasets.nhanes()
data["diabetes"] = data.hba1c >= 6.5
data["bmi"] = data.bmi.where(data.index % 10 == 0)

naive = inb.glm("diabetes ~ reported_bmi + age + sex", data, "binomial")
print(inb.adjust(naive, inb.bridges.Validated({"reported_bmi": "bmi"})).summary())
if reason := inb.r.unavailable_reason():
    print(f"\n{reason}")
