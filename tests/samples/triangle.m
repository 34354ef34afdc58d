function mpc = triangle
% Three buses in a ring; the line from 1 to 3 is weak.
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
	1	3	0	0	0	0	1	1	0	230	1	1.1	0.9;
	2	2	40.5	0	0	0	1	1	0	230	1	1.1	0.9;
	7	1	150	0	0	0	1	1	0	230	1	1.1	0.9; % the city
];
mpc.gen = [
	1	0	0	0	0	1	100	1	300	0;
	2	0	0	0	0	1	100	1	200	0;
	7	0	0	0	0	1	100	1	30	0;
];
mpc.branch = [
	1	2	0	0.1	0	0	0	0	0	0	1	-360	360;
	1	7	0	0.1	0	80	0	0	0	0	1	-360	360;
	2	7	0	0.1	0	500	0	0	0	0	1	-360	360;
];
mpc.gencost = [
	2	0	0	2	10	5	0	0	0	0;
	2	0	0	3	0.05	20	0	0	0	0;
	1	0	0	3	0	0	10	150	30	2150;
];
