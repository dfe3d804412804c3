"""Made-up files in the formats that instruments and networks declare."""

import numpy as np

POSTS = ("A1, ppbv", "A2, ppbv", "A3, ppbv")


def icartt(rows, variables=POSTS, time="Start_UTC", scale=1, gap=-9999, **keywords):
    keywords = {"ULOD_FLAG": -7777, "LLOD_FLAG": -8888, "LLOD_VALUE": "N/A"} | keywords
    count, names = len(variables), [line.split(",")[0] for line in variables]
    lines = [
        *("Doe, J.", "Example Lab", "Fence line", "TRIAL", "1, 1", "2024, 05, 01, 2024, 05, 02"),
        *("60", f"{time}, seconds", str(count)),
        *(", ".join(map(str, np.broadcast_to(part, count))) for part in (scale, gap)),
        *(*variables, "1", 'A remark, with a " and 3, 4', str(len(keywords) + 1)),
        *(f"{key}: {value}" for key, value in keywords.items()),
        ", ".join([time, *names]),
    ]
    body = [", ".join(map(str, [36000 + 60 * k, *row])) for k, row in enumerate(rows)]
    return "\n".join([f"{len(lines) + 1}, 1001", *lines, *body, ""])


def icos(*rows):
    return (
        "# TITLE: ch4 hourly\n# MEASUREMENT UNIT: nmol.mol-¹\n#   - Times are UTC\n"
        "#Site;SamplingHeight;Year;Month;Day;Hour;Minute;DecimalDate;ch4;Stdev;NbPoints;Flag;"
        "InstrumentId;LTR;ch4-WithoutSpikes\n"
    ) + "".join(
        f"{site};{height};2024;05;01;{10 + k};00;2024.33;{value};1.2;40;{flag};{k % 2};0.1;1\n"
        for k, (site, height, value, flag) in enumerate(rows)
    )


def picarro(*rows):
    head = "DATE TIME FRAC_DAYS_SINCE_JAN1 EPOCH_TIME ALARM_STATUS INST_STATUS CavityPressure "
    head += "species MPVPosition OutletValve CH4 CH4_dry CO2_dry H2O peak_14"
    lines = [
        f"2024-05-01 04:00:0{k}.000 121.4 {1714557600 + k}.0 0 963 140.{k} {k % 3 + 1:.10E} "
        f"{valve:.10E} 3{k}012.5 1.9 {value} 420 1.{k} 7{k}"
        for k, (valve, value) in enumerate(rows)
    ]
    return "".join("".join(f"{cell:26}" for cell in line.split()) + "\n" for line in [head, *lines])


def licor(*rows):
    return (
        "Model:\tLI-7810\nSN:\tTG00-00000\nTimezone:\tEurope/Oslo\n"
        "DATAH\tSECONDS\tNANOSECONDS\tNDX\tDIAG\tREMARK\tDATE\tTIME\tH2O\tCO2\tCH4\tCAVITY_P\tCHK\n"
        "DATAU\tsecs\tnsecs\tindex\tdiag\t\tdate\ttime\tppm\tppm\tppb\tkPa\tCHK\n"
    ) + "".join(
        f'DATA\t{1714557600 + k}\t5\t{k}\t{diag}\t""\t'
        f"2024-05-01\t12:00:0{k}\t6200\t430\t{value}\t39\t1\n"
        for k, (diag, value) in enumerate(rows)
    )


def lgr(*rows):
    head = "SN:000000 BD:Jan 01 2020 VC:0000000\n   Time,  [CH4]_ppm, [CH4]d_ppm, [CH4]d_ppm_sd, "
    head += "[H2O]_ppm, GasP_torr, RD0_us, Fit_Flag, MIU_VALVE, MIU_DESC\n"
    body = "".join(
        f"  05/28/2024 10:00:0{k}.000, 1.9e+00, {value:e}, "
        f"0, 6e+03, 1.4e+02, 9.1, 3, {valve}, V{valve}\n"
        for k, (valve, value) in enumerate(rows)
    )
    return f"{head}{body}\n-----BEGIN PGP MESSAGE-----\n\nbWFkZQ==\n-----END PGP MESSAGE-----\n"
