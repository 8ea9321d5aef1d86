"""Correct a Poisson fit of tumour counts for differences between rats."""

import indirect_nb as inb

rats = inb.datasets.rats()
naive = inb.glm("tumors ~ treated", rats, family="poisson")
print(inb.adjust(naive, inb.bridges.RandomEffect()).summary())
if reason := inb.r.unavailable_reason():
    print(f"\n{reason}")
