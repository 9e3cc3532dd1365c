// A board of 2 x 1, with a round chip of radius 0.05 in its middle. Mesh it with: gmsh -2 -order 3 chip.geo
If(!Exists(around)) around = 2; EndIf   // cells along each quarter of the chip's rim
If(!Exists(layers)) layers = 4; EndIf   // cells from the chip to the edge
s = 0.05 * Sqrt(0.5);
Point(1) = {1, 0.5, 0};
Point(2) = {1 - s, 0.5 - s, 0}; Point(3) = {1 + s, 0.5 - s, 0};
Point(4) = {1 + s, 0.5 + s, 0}; Point(5) = {1 - s, 0.5 + s, 0};
Point(6) = {0, 0, 0}; Point(7) = {2, 0, 0}; Point(8) = {2, 1, 0}; Point(9) = {0, 1, 0};
For i In {0:3}
  Circle(1 + i) = {2 + i, 1, 2 + (i + 1) % 4};
  Line(5 + i) = {6 + i, 6 + (i + 1) % 4};
  Line(9 + i) = {2 + i, 6 + i};
EndFor
For i In {0:3}
  Curve Loop(1 + i) = {9 + i, 5 + i, -(9 + (i + 1) % 4), -(1 + i)};
  Plane Surface(1 + i) = {1 + i};
EndFor
Curve Loop(5) = {1:4}; Plane Surface(5) = {5};
Transfinite Curve{1:8} = around + 1;
Transfinite Curve{9:12} = layers + 1 Using Progression 20 ^ (1 / layers);
Transfinite Surface{1:4};
Recombine Surface{1:4};
MeshSize{2:5} = 1;
Physical Surface("board") = {1:4}; Physical Surface("chip") = {5};
Physical Curve("edge") = {5:8}; Physical Curve("rim") = {1:4};
