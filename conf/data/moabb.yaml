# Any motor-imagery data set in MOABB, chosen by data.name
defaults: {protocol: within_session}
source: moabb
