// Half of a pipe's section along its axis, in millimetres. Mesh it with: gmsh -2 pipe.geo
length = 200; radius = 25;
Point(1) = {0, 0, 0}; Point(2) = {length, 0, 0};
Point(3) = {length, radius, 0}; Point(4) = {0, radius, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
// Near its yield stress, mud shears only in a thin layer at the wall.
Transfinite Curve{1, 3} = 5; Transfinite Curve{2, -4} = 61 Using Progression 0.98;
Transfinite Surface{1};
Physical Curve("inlet") = {4}; Physical Curve("outlet") = {2}; Physical Curve("wall") = {3};
Physical Surface("mud") = {1};
