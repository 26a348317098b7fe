"""Small navigation, SP3 and clock files typed from the specifications' column layouts."""

from support.files import label
from support.rinex import header


def _record(opening, toe_s, health):
    numbers = [1e-4, 1e-12, 0, 7, 30, 4e-9, 1, 2e-6, 0.01, 8e-6, 5153.5, toe_s, 1e-8, 2, 3e-8, 0.96, 220, -1, -8e-9]
    numbers += [2e-10, 1, 2138, 0, 2, health, 5e-9, 7, 600_000, 4]
    cells = [opening, *(f"{number:19.12E}".replace("E", "D") for number in numbers)]
    return "\n   ".join("".join(cells[at : at + 4]) for at in range(0, len(cells), 4)) + "\n"


NAVIGATION = (
    header("2.11", kind="N: GPS NAV DATA", system="")
    + _record(" 5 21  1  2 23 59 44.0", 0, 0)
    + _record("12 21  1  3  2  0  0.0", 7200, 63)
)

SP3 = """\
#cP2021  1  3  0  0  0.00000000       2 ORBIT IGS14 FIT  XXX
## 2139      0.00000000   900.00000000 59217 0.0000000000000
+    3   G01G02E05
%c M  cc UTC ccc cccc cccc cccc cccc ccccc ccccc ccccc ccccc
/* Positions are made up
*  2021  1  3  0  0  0.00000000
PG01  15000.000001 -21000.000002   1300.000003     10.500000
EP     55   55   55     222
VG01  -8880.949046 -23142.274905 -14050.679881      0.089376
PG02      0.000000      0.000000      0.000000   -325.000000
PE05  20000.000000   8000.000000  15000.000000 999999.999999
PL51   1000.000000   2000.000000   6500.000000      1.000000
*  2021  1  3  0 15  0.00000000
PG01  15100.000001 -21100.000002   1400.000003     10.600000               P   P
PG02 -12000.000000 -13000.000000  20000.000000   -300.000000              E
PE05  20100.000000   8100.000000  15100.000000     88.000000                  M
EOF
"""

CLOCK = header("3.00", label("   GPS", "TIME SYSTEM ID"), kind="CLOCK DATA") + (
    "AR ASCG 2021 01 03 00 00  0.000000  4    0.100000000000E-03  0.100000000000E-10\n"
    " 0.100000000000E-03  0.100000000000E-10\n"
    "AS G16  2021 01 03 00 00  0.000000  2    -.123456789012E-03  0.100000000000E-10\n"
    "AS R03       2021 01 03 00 00 30.000000  1    0.500000000000D-09\n"
)
