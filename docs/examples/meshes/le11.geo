// NAFEMS LE11: the section of a solid of revolution, with the radius along x.
h = 0.2; s = Sqrt(0.5);
Point(1) = {0, 0, 0};
Point(2) = {1, 0, 0, h}; Point(3) = {1.4, 0, 0, h}; Point(4) = {Sqrt(1.4^2 - 0.5), s, 0, h}; Point(5) = {1, s + 0.69, 0, h};
Point(6) = {1, s + 1.09, 0, h}; Point(7) = {s, s + 1.09, 0, h}; Point(8) = {s, s, 0, h};
Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 5}; Line(4) = {5, 6}; Line(5) = {6, 7}; Line(6) = {7, 8}; Circle(7) = {8, 1, 2};
Curve Loop(1) = {1:7}; Plane Surface(1) = {1};
Physical Curve("base") = {1}; Physical Curve("top") = {5}; Physical Surface("section") = {1};
