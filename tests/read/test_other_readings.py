"""Tables that allow more than one reading: each is read rightly, warned of or refused."""

import io
import re

import numpy as np
import openpyxl
import pytest
from scipy.stats import norm

from jaxcopas import InputError

NAMES = ["Ames 1999", "Boyd 2003", "Cho 2010", "Diaz 2014", "Egan 2018"]
Y, SE = np.array([0.31, -0.12, 0.58, 0.05, 0.9]), np.array([0.2, 0.15, 0.33, 0.11, 0.41])
E1, N1 = np.array([14, 6, 31, 9, 22]), np.array([120, 48, 310, 77, 163])
E2, N2 = np.array([25, 11, 38, 8, 35]), np.array([118, 51, 305, 80, 160])
M1, S1 = np.array([11.2, 9.8, 14.1, 12.5, 10.3]), np.array([3.1, 2.7, 4.4, 3.9, 2.2])
M2, S2 = np.array([13.0, 10.1, 15.9, 12.2, 12.8]), np.array([3.4, 2.5, 4.1, 4.2, 2.9])
R = np.array([0.5, 0.62, 0.41, 0.7, 0.55])
COUNTS, MEANS = (E1, N1, E2, N2), (M1, S1, N1, M2, S2, N2)
SWAPPED = (E2, N2, E1, N1)
LOG_RR = np.log(E1 / N1 / (E2 / N2)), np.sqrt(1 / E1 - 1 / N1 + 1 / E2 - 1 / N2)
DIFFERENCE = M1 - M2, np.sqrt(S1**2 / N1 + S2**2 / N2)
LOG_IRR = LOG_RR[0], np.sqrt(1 / E1 + 1 / E2)
RR, MD = {"measure": "RR"}, {"measure": "MD"}


def table(header, *columns):
    cells = [column.split("|") if isinstance(column, str) else column for column in columns]
    rows = (",".join(map(str, row)) for row in zip(NAMES, *cells, strict=True))
    return "\n".join([header, *rows, ""])


def joined(form, *columns):
    return [form.format(*row) for row in zip(*columns, strict=True)]


def limits(level, scale=np.exp):
    half = norm.ppf(0.5 + np.array(level) / 200) * SE
    return scale(Y), scale(Y - half), scale(Y + half)


def ids(cases):
    return [case[0].split("\nAmes")[0] for case in cases]


LEVELS = [95, 90, 99, 95, 80]
FRACTIONS = joined("{}/{}", E1, N1), joined("{}/{}", E2, N2)
READ = [
    *(
        (table(f"Study,{header}", *limits(level)), {}, (Y, SE))
        for header, level in [
            ("HR,LCL90,UCL90", 90),
            ("HR,90% LCI,90% UCI", 90),
            ("HR,lower_99,upper_99", 99),
            ("HR,CI80_low,CI80_high", 80),
            ("HR,Lower (90% CI),Upper (90% CI)", 90),
            ("HR,Lower 97.5% CI,Upper 97.5% CI", 97.5),
            ("HR,Lower 5%,Upper 95%", 90),
            ("HR,Lower 2.5%,Upper 97.5%", 95),
            ("HR,lower .90,upper .90", 90),
            ("HR,lower 0.9,upper 0.9", 90),
            ("HR,5%,95%", 90),
            ("HR,Lower (day 90),Upper (day 90)", 95),
            ("HR (90%),Lower,Upper", 90),
            ("HR,Lower (alpha = 0.10),Upper (alpha = 0.10)", 90),
            ("HR,2.5 %,97.5 %", 95),
            ("HR,0.5%,99.5%", 99),
            ("HR,q05,q95", 90),
            ("HR,Q10,Q90", 80),
            ("HR,q025,q975", 95),
            ("HR,X2.5.,X97.5.", 95),
            ("HR,5th percentile,95th percentile", 90),
            ("HR,ci_5,ci_95", 90),
            ("HR (90% CI),Lower,Upper", 90),
            ("HR,HR_L90,HR_U90", 90),
            ("HR,Lower (12 months),Upper (12 months)", 95),
        ]
    ),
    (table(",,90% CI,\nStudy,HR,Lower,Upper", *limits(90)), {}, (Y, SE)),
    (table("Study,HR,99% confidence interval,\n,,Lower,Upper", *limits(99)), {}, (Y, SE)),
    (
        table("Study,HR", joined("{} ({}% CI {} to {})", np.exp(Y), LEVELS, *limits(LEVELS)[1:])),
        {},
        (Y, SE),
    ),
    *(
        (table(f"Study,OR,LL,UL,{heading}", *limits(LEVELS), cells), {}, (Y, SE))
        for heading, cells in [
            ("Confidence level (%)", LEVELS),
            ("conf.level", np.array(LEVELS) / 100),
            ("Level", LEVELS),
            ("CI", joined("{}%", LEVELS)),
            ("CI %", LEVELS),
            ("CI_pct", LEVELS),
            ("CI width", LEVELS),
            ("alpha", "0.05|0.1|0.01|0.05|0.2"),
            ("Reported as", joined("{}% CI", LEVELS)),
        ]
    ),
    *(
        (table(f"Study,{header}", Y, SE**2), {}, (Y, SE))
        for header in "d,var_d g,v.g g,vg g,g.var lnRR,var.lnRR z,var.z es.z,vi.z yi,var.yi "
        "lOR,var.lor SMD,VarSMD fisher.z,var.z ES,Var(ES) logHR,v_logHR".split()
    ),
    (table("Study,Hedges g,Variance of g", Y, SE**2), {}, (Y, SE)),
    (table("Study,lnOR,selnOR", Y, SE), {}, (Y, SE)),
    (table("Study,d,var.d,g,var.g", Y + 1, SE, Y, SE**2), {"columns": {"effect": "g"}}, (Y, SE)),
    (table("Study,Gain,se.Gain", Y, SE), {"columns": {"effect": "Gain"}}, (Y, SE)),
    *(
        (table(header, *columns), RR, LOG_RR)
        for header, columns in [
            ("Study,Statin events,Statin total,Placebo events,Placebo total", COUNTS),
            ("Study,deaths_usual_care,n_usual_care,deaths_stent,n_stent", SWAPPED),
            ("Study,Events (sham),Total (sham),Events (TENS),Total (TENS)", SWAPPED),
            ("Study,No heparin,,Heparin,\n,Events,Total,Events,Total", SWAPPED),
            (",Diet + usual care,,Usual care,\nTrial,Deaths,N,Deaths,N", COUNTS),
            ("Study,x.nrt,n.nrt,x.ctrl,n.ctrl", COUNTS),
            ("Study,n1,N1,n2,N2", COUNTS),
            ("Study,Zinc,,Placebo,,Region\n,Events,Total,Events,Total", (*COUNTS, ["EU"] * 5)),
            ("Study,Zinc,Placebo,Date", (*FRACTIONS, ["3/2004"] * 5)),
            ("Study,Drug r,Drug n,Placebo r,Placebo n", COUNTS),
            ("Study,e1,n1,e2,n2,Pre mean,Pre SD,Pre n,Post mean,Post SD,Post n", COUNTS + MEANS),
            ("Study,N control,n control,N exp,n exp", (N2, E2, N1, E1)),
            ("Study,Placebo,,Zinc,\n,n,N,n,N", SWAPPED),
            ("Study,Zinc n,Zinc N,Placebo n,Placebo N", COUNTS),
            ("Study,Treatment n/N,Control n/N", FRACTIONS),
            ("Study,Placebo (n/N),Zinc (n/N)", FRACTIONS[::-1]),
            ("Study,Treatment,Control", FRACTIONS),
            ("Study,Control,Zinc\n,n/N,n/N", FRACTIONS[::-1]),
            ("Study,Events/Total (treatment),Events/Total (control)", FRACTIONS),
            ("Study,Events 1,Events 2", FRACTIONS),
            ("Study,Zinc n/N (%),Placebo n/N (%)", [joined("{} (9%)", f) for f in FRACTIONS]),
            ("Study,M/F,Zinc,Placebo", (joined("{}/{}", N1, E2), *FRACTIONS)),
            ("Study,Events 1 (n),Total 1 (ITT),Events 2 (n),Total 2 (ITT)", COUNTS),
            ("Study,Events 1 (%),Events 1,Total 1,Events 2,Total 2", (M1, *COUNTS)),
            ("Study,Events 1 (30 days),Total 1,Events 2 (30 days),Total 2", COUNTS),
        ]
    ),
    *(
        (table(header, *columns), MD, DIFFERENCE)
        for header, columns in [
            ("Study,CBT mean,CBT SD,CBT n,Waitlist mean,Waitlist SD,Waitlist n", MEANS),
            ("Study,TAU,,,Yoga,,\n,Mean,SD,N,Mean,SD,N", MEANS[3:] + MEANS[:3]),
            ("Study,Mean 1 (kg/m²),SD 1 (kg/m²),N 1,Mean 2 (kg/m²),SD 2 (kg/m²),N 2", MEANS),
            (
                "Study,Yoga mean (SD),Yoga n,Control mean (SD),Control n",
                (joined("{} ({})", M1, S1), N1, joined("{} ± {}", M2, S2), N2),
            ),
        ]
    ),
    *(
        (table(f"Study,{header}", *COUNTS), {"measure": "IRR"}, LOG_IRR)
        for header in [
            "event.e,time.e,event.c,time.c",
            "Events 1,Total 1 (person-years),Events 2,Total 2 (person-years)",
            "Treatment events,Treatment PY,Control events,Control PY",
            "Vaccine cases,Vaccine person-years,Placebo cases,Placebo person-years",
        ]
    ),
    (
        table("Study,m1i,sd1i,n1i,m2i,sd2i,n2i", *MEANS),
        {"measure": "ROM"},
        (np.log(M1 / M2), np.sqrt(S1**2 / (N1 * M1**2) + S2**2 / (N2 * M2**2))),
    ),
    # Columns that resemble a contradiction and are none.
    (table("Study,r,N,Mean age,SD age", R, N1, M1, S1), {}, (np.arctanh(R), (N1 - 3) ** -0.5)),
    *(
        (table(f"Study,g,SE,{heading}", Y, SE, cells), {}, (Y, SE))
        for heading, cells in [
            ("Grade", "A|B|D|B|C"),
            ("Estimate type", "crude|adjusted|crude|crude|crude"),
            ("Sex", "men|women|men|combined|men"),
            ("Quality", "B|B|D|B|D"),
            ("Study type", "A|B|D|B|C"),
            ("State", "MD|OR|NY|CA|TX"),
            ("DV", "recall|speed|recall|speed|speed"),
            ("Converted from", "d|r|OR|d|t"),
            ("Effect type", "d|g|SMD|d|Cohen's d"),
            ("Measure", "BDI|HAM-D|BDI|PHQ-9|BDI"),
            ("Follow-up", "-999|99|12|6|6"),
        ]
    ),
    (table("Study,OR,LL,UL,Level,alpha", *limits(95), "1|2|3|2|1", R), {}, (Y, SE)),
    (
        table("Study,yi,sei,Treatment,Comparator", Y, SE, "A|B|C|A|B", "pill|diet|pill|none|pill"),
        {},
        (Y, SE),
    ),
    (table("Study,OR,LL,UL,Confidence level", *limits(95), "High|Low|Low|Low|High"), {}, (Y, SE)),
    (table("Study,ES,SE,Outcome measure", Y, SE, "HR|BP|RR|HR|BP"), {}, (Y, SE)),
    (table("Study,e1,n1,e2,n2,age1,age2", *COUNTS, M1, M2), RR, LOG_RR),
]


@pytest.mark.parametrize(("text", "options", "expected"), READ, ids=ids(READ))
def test_read_without_a_warning(read, text, options, expected):
    studies = read(text, **options)
    assert (studies.labels, studies.warnings) == (tuple(NAMES), ())
    np.testing.assert_allclose([studies.y, studies.se], expected, rtol=1e-9)


NARROW = np.array([1.08, 1.12, 1.05, 1.21, 1.09])
WARNED = [
    (
        table("Study,n1,N1,n2,N2,Strokes 1,Strokes 2", N1 - 2, N1, N2, N2 + 1, E1, E2),
        RR,
        "analysed",
    ),
    (table("Study,Vitamin C n/N,Vitamin E n/N", *FRACTIONS), RR, "nothing says"),
    (table("Study,HR,Lower (ninety),Upper (ninety)", *limits(90)), {}, "ninety"),
    (table("Study,RD (percent),SE", Y, SE), {}, "percent"),
    (table("Study,Estimate,SE,Effect type", Y, SE, "1|2|1|1|3"), {}, "'Effect type' varies"),
    (table("Study,MD,SE,Unit", Y, SE, "kg|lb|kg|kg|kg"), {}, "'Unit' varies"),
    (
        table("Study,Effect,LCI,UCI", NARROW, (NARROW / 1.04).round(2), (NARROW * 1.04).round(2)),
        {},
        "--scale ratio",
    ),
    (table("Study,ES,Lower,Upper", NARROW, NARROW - 0.04, NARROW + 0.04), {}, "--scale ratio"),
    (table("Study,Estimate,SE", NARROW - 0.3, SE / 5), {}, "--scale ratio"),
    (
        table("Study,Warfarin events,Warfarin N,Aspirin events,Aspirin N", *COUNTS),
        RR,
        "'warfarin' is taken as treated",
    ),
    (
        table("Study,Liberal,,Tight control,\n,Events,Total,Events,Total", *COUNTS),
        RR,
        "nothing says",
    ),
    (table("Study,e1,n1,e2,n2,e3,n3", *COUNTS, E1 + 1, N1), RR, "'e3'"),
    (table("Study,ai,n1i,ci,n2i,High dose events,High dose n", *COUNTS, E1, N1), RR, "High dose"),
    (
        table(
            "Study,Treatment events,Treatment n,Control events,Control n,Treatment events 1 year",
            *COUNTS,
            E1 + 3,
        ),
        RR,
        "1 year",
    ),
    (table("Study,m1i,sd1i,n1i,m2i,sd2i,n2i,ri", *MEANS, R), MD, "paired"),
    (table("Study,Events 1 (Prozent),N 1,Events 2 (Prozent),N 2", *COUNTS), RR, "Prozent"),
    (table("Study,M1 (kg),SD1,N1,M2 (lb),SD2,N2", *MEANS), MD, "qualifiers differ"),
    (table("Study,MD (kg),SE (grams)", Y, SE), {}, "SE (grams)"),
    (
        table("Study,HR,Lower,Upper,Notes", *limits(95), "||reports a 90% CI||"),
        {},
        "'Cho 2010' (row 4) mentions 90%",
    ),
    (
        table("Hazard ratios with 99% confidence intervals\nStudy,HR,Lower,Upper", *limits(99)),
        {},
        "99%",
    ),
    (table("Study,HR,Lower,Upper,Niveau", *limits(LEVELS), LEVELS), {}, "--level-column"),
    (table("Study,ES,SE,Original metric", Y, SE, "d|r|OR|d|d"), {}, "converted"),
    (table("Study,Gain,SE,Type", Y, SE, "d|r|OR|d|d"), {"columns": {"effect": "Gain"}}, "mixes"),
    (
        table("Study,Events 1,Time 1,Events 2,Time 2", E1, S1, E2, S1),
        {"measure": "IRR"},
        "follow-up",
    ),
    *(
        (table("Study,m1,sd1,n1,m2,sd2,n2", *MEANS).replace(old, new), MD, "Boyd 2003")
        for old, new in [
            (",9.8,", ",-99,"),
            (",9.8,", ",-9,"),
            (",10.1,", ",999.9,"),
            (",2.7,", ",99,"),
            (",2.5,", ",888,"),
            (",48,", ",9999,"),
            (",51\n", ",999\n"),
            (",48,", ",0,"),
        ]
    ),
    (table("Study,ai,n1i,ci,n2i", *COUNTS).replace("6,48", "999,999"), RR, "Boyd 2003"),
    (table("Study,ai,n1i,ci,n2i", *COUNTS).replace("6,48", "99,99"), RR, "Boyd 2003"),
    (table("Study,yi,sei", Y, SE).replace("0.15", "99"), {}, "Boyd 2003"),
    (table("Study,yi,vi", Y, SE).replace("-0.12", "-9"), {}, "Boyd 2003"),
    (table("Study,r,n", R, N1).replace(",48", ",9999"), {}, "Boyd 2003"),
]


@pytest.mark.parametrize(("text", "options", "message"), WARNED, ids=ids(WARNED))
def test_read_with_one_warning(read, text, options, message):
    (warning,) = read(text, **options).warnings
    assert message in warning


REFUSED = [
    (table("STUDY,TREATMENT N,TREATMENT N,CONTROL N,CONTROL N", *COUNTS), RR, "--events1-column"),
    (table("Study,e1,N 1 (non-events),e2,N 2 (non-events)", *COUNTS), RR, "without the event"),
    (
        table("Study,e1,n1,e2,n2,Visit 1,Visit 2", *COUNTS, ["May"] * 5, ["July"] * 5),
        RR,
        "two times",
    ),
    (table("Study,Pre M,Pre SD,Post M,Post SD,N,r", M1, S1, M2, S2, N1, R), {}, "--measure ZCOR"),
    (table("Study,Pre M,Pre SD,Post M,Post SD,N,r", M1, S1, M2, S2, N1, R), MD, "paired"),
    (table("Study,n,MeanChange,SDChange,Correlation", N1, M1, S1, R), {}, "--measure ZCOR"),
    (table("Study,n,T0,T1,SD0,SD1,corr", N1, M1, M2, S1, S2, R), {}, "--measure ZCOR"),
    (table("Study,n,vorher,nachher,s1,s2,r", N1, M1, M2, S1, S2, R), {}, "--measure ZCOR"),
    (table("Study,d,n,r", Y, N1, R), {}, "--measure ZCOR"),
    (table("Study,ES,n,r", Y, N1, R), {}, "--measure ZCOR"),
    (table("Study,n,r (test-retest)", N1, R), {}, "another kind of correlation"),
    (table("Study,Before,,,After,,\n,Mean,SD,N,Mean,SD,N", *MEANS), MD, "two times"),
    (table("Study,Week 6,,Week 12,\n,Events,Total,Events,Total", *COUNTS), RR, "two times"),
    (table("Study,mean_t1,sd_t1,n_t1,mean_t2,sd_t2,n_t2", *MEANS), MD, "two times"),
    (table("Study,Events 1 (6 months),N 1,Events 2 (12 months),N 2", *COUNTS), RR, "two times"),
    (table("Study,Events 1 (placebo),N 1,Events 2 (zinc),N 2", *COUNTS), RR, "placebo"),
    (table(",Baseline,,,Follow-up,,\nStudy,M1,SD1,N1,M2,SD2,N2", *MEANS), MD, "two times"),
    (
        table(
            "Study,Events 1,N treated,Events 2,N control,Control events 1,Control events 2",
            *COUNTS,
            E1,
            E2,
        ),
        RR,
        "--events2-column",
    ),
    (table("Study,x1,nt,x2,nc,p1,p2", *COUNTS, E1, E2), RR, "--events2-column"),
    (table("Study,e1,n1,e2,n2,e3", *COUNTS, E1), RR, "--events2-column"),
    (table("Study,m1,sd1,ne,m2,sd2,nc,mc1,mc2", *MEANS, M1, M2), MD, "--mean2-column"),
    *(
        (
            table(
                f"Study,Events 1{events},Total 1{total},Events 2{events},Total 2{total}", *COUNTS
            ),
            RR,
            message,
        )
        for events, total, message in [
            (" %", "", "percent"),
            (" (%)", "", "percent"),
            (" [pct]", "", "percent"),
            (" (per 1000)", "", "rates"),
            ("", " (person-years)", "--measure IRR"),
            ("", " (patient months)", "--measure IRR"),
            ("", " (thousands)", "rescaled"),
        ]
    ),
    (table("Study,Events 1,Total 1,Events 2,Total 2\n,%,n,%,n", *COUNTS), RR, "percent"),
    (table("Study,Zinc events (%),Zinc n,Placebo events (%),Placebo n", *COUNTS), RR, "percent"),
    (table("Study,Mean 1 (median),SD 1,N 1,Mean 2 (median),SD 2,N 2", *MEANS), MD, "median"),
    (table("Study,M1,SD1 (std. error),N1,M2,SD2 (std. error),N2", *MEANS), MD, "spread"),
    (
        table("Study,m1,sd1,n1,m2,sd2,n2,Dispersion", *MEANS, "SD|SD|SEM|SD|SD"),
        MD,
        "'SEM' in row 4",
    ),
    (
        table("Study,m1,sd1,n1,m2,sd2,n2,Average", *MEANS, "mean|median|mean|mean|mean"),
        MD,
        "'median'",
    ),
    (table("Study,Effect size (d or OR),SE", Y, SE), {}, "several"),
    (table("Study,Effect size (OR/RR),SE", Y, SE), {}, "several"),
    (table("Study,OR,Lower (prediction),Upper (prediction)", *limits(95)), {}, "other limits"),
    (table("Study,OR,LL90,UL95", *limits(95)), {}, "--ci-level"),
    (table("Study,OR,LL,UL,CI level", *limits(95), "95|95|9|95|95"), {}, "Cho 2010"),
    (table("Study,d,g,var.g", Y, Y, SE), {"columns": {"effect": "d"}}, "belongs to 'd'"),
    *(
        (table(f"Study,{effect},SE,{heading}", Y, SE, cells), {}, f"{heading!r} mixes")
        for effect, heading, cells in [
            ("ES", "Metric", "SMD|SMD|log OR|SMD|SMD"),
            ("yi", "es_type", "g|r|g|g|g"),
            ("Estimate", "Statistic", "Odds ratio|Hazard ratio (adjusted)|OR|OR|OR"),
            ("Estimate", "Kennzahl", "MD|SMD|MD||MD"),
            ("Effect", "Type", "beta|d|other|unclear|d"),
            ("Effect", "Scale", "log OR|OR|log OR|log OR|log OR"),
        ]
    ),
    (table("Study,Estimate,SE,Effect type", NARROW, SE, "HR|HR|HR|HR|HR"), {}, "--scale ratio"),
    (table("Study,ai,n1i,ci,n2i", *COUNTS).replace(",6,", ",-99,"), RR, "missing value"),
    (table("Study,Zinc,Placebo", *FRACTIONS).replace("6/48", "Jun-48"), RR, "made a date"),
    (table("Study,m1,sd1,n1,m2,sd2,n2", -M1, *MEANS[1:]), {"measure": "ROM"}, "positive means"),
    (table("Study,Events,Total", E1, N1), {}, "single proportions"),
    (table("Study,xi,ni", E1, N1), RR, "single proportions"),
    (table("Study,Prevalence,Lower,Upper", R, R - 0.1, R + 0.1), {}, "single proportions"),
    (table("Study,Mean,SD,N", M1, S1, N1), {}, "single means"),
    (table("Study,Median 1,IQR 1,N 1,Median 2,IQR 2,N 2", *MEANS), MD, "medians"),
    (table("Study,TP,FP,FN,TN", *COUNTS), {}, "diagnostic"),
    (table("Study,TE,seTE,treat1,treat2", Y, SE, "A|A|B|C|A", "B|C|C|D|D"), {}, "networks"),
    (table("Study,MD,SE,Comparison", Y, SE, "A vs B|A vs B|B vs C|A vs C|A vs B"), {}, "networks"),
    ("Comparison,Study,MD,SE\nA vs B,X,1,1\nB vs C,Y,-1,2\nA vs C,Z,2,1\n", {}, "networks"),
    (
        table("Study,A events,A n,B events,B n,Placebo events,Placebo n", *COUNTS, E1, N1),
        RR,
        "3 groups",
    ),
    ("study,treatment,events,n\nA,x,1,9\nA,y,2,9\nB,x,3,9\nB,z,4,9\n", RR, "networks"),
]


@pytest.mark.parametrize(("text", "options", "message"), REFUSED, ids=ids(REFUSED))
def test_refused(read, text, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(text, **options)


def test_flags_settle_a_doubt(read):
    arms = table("Study,A events,A n,B events,B n,C events,C n", E2, N2, E1 + 1, N1, E1, N1)
    studies = read(arms, columns={"events1": "C events", "events2": "A events"}, **RR)
    assert (studies.y, studies.warnings) == (pytest.approx(LOG_RR[0]), ())
    paired = table("Study,m1i,m2i,ni,ri", M1, M2, N1, R)
    assert read(paired, measure="ZCOR").y == pytest.approx(np.arctanh(R))
    levels = table("Study,HR,Lower,Upper,Niveau", *limits(LEVELS), LEVELS)
    assert read(levels, columns={"level": "Niveau"}).se == pytest.approx(SE)


def test_rates_with_zeros(read):
    studies = read(
        "study,x1i,t1i,x2i,t2i\nA,0,50,4,100\nB,0,9,0,9\nC,2,10,1,10\nD,1,5,1,5", measure="IRR"
    )
    assert studies.y == pytest.approx(np.log([2 / 9, 2, 1]))
    assert studies.se[0] ** 2 == pytest.approx(2 + 1 / 4.5) and "'B'" in studies.warnings[0]


def pool(rows):
    weights = SE[rows] ** -2
    return f"{weights @ Y[rows] / weights.sum():.2f},{weights.sum() ** -0.5:.3f}"


@pytest.mark.parametrize(
    "label",
    [
        "Subgroup DL",
        "Adults (I-squared = 12%; p = 0.3)",
        "RE Model for Subgroup",
        "Low dose subtotal",
        "All 5 trials",
        "Mantel-Haenszel",
        "Before 2000 (k = 3)",
        "Europe (k = 3)",
        "Random effects meta-analysis",
    ],
)
def test_pooled_rows_by_label(read, label):
    studies = read(table("Study,g,SE", Y, SE).replace("Diaz", f"{label},0.7,0.3\nDiaz"))
    assert studies.labels == tuple(NAMES) and label in studies.warnings[0]


def test_pooled_rows_by_their_figures(read):
    plain, first, second = table("Study,g,SE", Y, SE), pool(slice(3)), pool(slice(3, 5))
    for text in (
        plain + f"Ensemble,{pool(slice(5))}",
        plain.replace("Diaz", f"Adults,{first}\nDiaz") + f"Children,{second}",
        plain.replace("Ames", f"Adults,{first}\nAmes").replace("Diaz", f"Children,{second}\nDiaz"),
    ):
        studies = read(text)
        assert studies.labels == tuple(NAMES) and "pooled" in studies.warnings[0]
    totals = ",".join(str(column.sum()) for column in COUNTS)
    assert read(
        table("Study,ai,n1i,ci,n2i", *COUNTS) + f"Insgesamt,{totals}", **RR
    ).labels == tuple(NAMES)
    like_a_study = read(plain + f"Fox 2020,{pool(slice(5))}")
    assert len(like_a_study) == 6 and "'Fox 2020'" in like_a_study.warnings[0]


@pytest.mark.parametrize(
    ("cells", "kept", "message"),
    [
        ("Low|||High|", 3, "given the one above"),
        ("Low|〃|〃|High|〃", 3, "given the one above"),
        ("Low|Low||Low|High", 3, "left out 'Cho 2010'"),
        ("Low|Low|NR|Low|High", 3, "left out 'Cho 2010'"),
    ],
)
def test_blank_subgroups(read, cells, kept, message):
    studies = read(table("Study,g,SE,Subgroup", Y, SE, cells), subgroup="low")
    assert len(studies) == kept and message in studies.warnings[0]


def test_merged_cells_hold_for_each_of_their_rows(read):
    book, contents = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Study", "g", "SE", "Dose", "Outcome"])
    for row in zip(NAMES, Y, SE, [5, 10, None, None, None], ["Pain", *[None] * 4], strict=True):
        book.active.append(row)
    book.active.merge_cells("D3:D5")
    book.active.merge_cells("E2:E6")
    book.save(contents)
    studies = read(contents.getvalue(), outcome="Pain", subgroup="10", columns={"subgroup": "Dose"})
    assert studies.labels[:3] == tuple(NAMES[1:4])
    assert len(studies.warnings) == 1 and "Egan 2018" in studies.warnings[0]
