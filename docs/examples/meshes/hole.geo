// A quarter of a square plate of side 10, with a hole of radius 1. Mesh it with: gmsh -2 -order 4 hole.geo
If(!Exists(around)) around = 2; EndIf   // cells along each half of the arc
If(!Exists(layers)) layers = 4; EndIf   // cells from the hole to the edge
s = Sqrt(0.5);
Point(1) = {0, 0, 0};
Point(2) = {1, 0, 0}; Point(3) = {s, s, 0}; Point(4) = {0, 1, 0};
Point(5) = {5, 0, 0}; Point(6) = {5, 5, 0}; Point(7) = {0, 5, 0};
Circle(1) = {2, 1, 3}; Circle(2) = {3, 1, 4};
Line(3) = {5, 6}; Line(4) = {6, 7};
Line(5) = {2, 5}; Line(6) = {3, 6}; Line(7) = {4, 7};
Curve Loop(1) = {5, 3, -6, -1}; Plane Surface(1) = {1};
Curve Loop(2) = {6, 4, -7, -2}; Plane Surface(2) = {2};
Transfinite Curve{1:4} = around + 1;
Transfinite Curve{5:7} = layers + 1 Using Progression 8 ^ (1 / layers);
Transfinite Surface{1, 2};
Recombine Surface{1, 2};
Physical Surface("plate") = {1, 2};
Physical Curve("hole") = {1, 2};
Physical Curve("right") = {3}; Physical Curve("top") = {4};
Physical Curve("bottom") = {5}; Physical Curve("left") = {7};
