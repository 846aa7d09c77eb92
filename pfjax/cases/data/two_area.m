function mpc = two_area
% Two areas of two machines, joined by a weak tie. The network and the dispatch are after
% P. Kundur, Power System Stability and Control, McGraw-Hill, 1994, Example 12.6. The limits and
% the costs are pfjax's own. The dynamic models are in two_area.dyr.

mpc.version = '2';
mpc.baseMVA = 100;

%	BUS_I	BUS_TYPE	PD	QD	GS	BS	BUS_AREA	VM	VA	BASE_KV	ZONE	VMAX	VMIN
mpc.bus = [
	1	2	0	0	0	0	1	1.03	-6.8	20	1	1.05	0.9;
	2	2	0	0	0	0	1	1.01	-6.8	20	1	1.05	0.9;
	3	3	0	0	0	0	2	1.03	-6.8	20	1	1.05	0.9;
	4	2	0	0	0	0	2	1.01	-6.8	20	1	1.05	0.9;
	5	1	0	0	0	0	1	1	-6.8	230	1	1.05	0.9;
	6	1	0	0	0	0	1	1	-6.8	230	1	1.05	0.9;
	7	1	967	100	0	200	1	1	-6.8	230	1	1.05	0.9;
	8	1	0	0	0	0	1	1	-6.8	230	1	1.05	0.9;
	9	1	1767	100	0	350	2	1	-6.8	230	1	1.05	0.9;
	10	1	0	0	0	0	2	1	-6.8	230	1	1.05	0.9;
	11	1	0	0	0	0	2	1	-6.8	230	1	1.05	0.9;
];

%	GEN_BUS	PG	QG	QMAX	QMIN	VG	MBASE	GEN_STATUS	PMAX	PMIN
mpc.gen = [
	1	700	0	400	-300	1.03	900	1	855	200;
	2	700	0	400	-300	1.01	900	1	855	200;
	3	719	0	400	-300	1.03	900	1	855	200;
	4	700	0	400	-300	1.01	900	1	855	200;
];

%	F_BUS	T_BUS	BR_R	BR_X	BR_B	RATE_A	RATE_B	RATE_C	TAP	SHIFT	BR_STATUS	ANGMIN	ANGMAX
mpc.branch = [
	1	5	0	0.01666666667	0	0	0	0	1	0	1	-360	360;
	2	6	0	0.01666666667	0	0	0	0	1	0	1	-360	360;
	3	11	0	0.01666666667	0	0	0	0	1	0	1	-360	360;
	4	10	0	0.01666666667	0	0	0	0	1	0	1	-360	360;
	5	6	0.0025	0.025	0.04375	0	0	0	0	0	1	-360	360;
	6	7	0.001	0.01	0.0175	0	0	0	0	0	1	-360	360;
	7	8	0.011	0.11	0.1925	0	0	0	0	0	1	-360	360;
	7	8	0.011	0.11	0.1925	0	0	0	0	0	1	-360	360;
	8	9	0.011	0.11	0.1925	0	0	0	0	0	1	-360	360;
	8	9	0.011	0.11	0.1925	0	0	0	0	0	1	-360	360;
	9	10	0.001	0.01	0.0175	0	0	0	0	0	1	-360	360;
	10	11	0.0025	0.025	0.04375	0	0	0	0	0	1	-360	360;
];

%	MODEL	STARTUP	SHUTDOWN	NCOST	COST...
mpc.gencost = [
	2	0	0	3	0.01	14	0;
	2	0	0	3	0.01	16	0;
	2	0	0	3	0.01	24	0;
	2	0	0	3	0.01	26	0;
];
