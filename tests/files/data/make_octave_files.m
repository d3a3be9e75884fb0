% Writes the octave_* files of this folder: run `octave make_octave_files.m` in it.
% Each entry spells out its own indices, so that a reader's mistake cannot cancel out.
[b, p, k, n] = ndgrid(1:4, 1:3, 1:5, 1:2);
Y = complex(10 * b + p, 10 * k + n);
X = complex((1:6)' * [1 1 1], ones(6, 1) * (1:3));
Theta = 10 * (1:7)' + (1:5);
noise_var = [0.125 0.25];
save -v6 octave_v6.mat Y X Theta noise_var
save -v7 octave_v7.mat Y X Theta noise_var
save_header_format_string('# Created by Octave');  % the default names the user and the host
save -text octave_text.mat X
save -binary octave_binary.mat X

run1.note = 'Grüße';
run1.tag = 'ab';
run1.y = squeeze(num2cell(Y, [1 2]));
run1.x = sparse(X);
run1.cfg.phases = num2cell(int8(Theta), 1);
run1.NOISE_VAR = single(noise_var');
log = {1, 'two', {3}, struct('four', {4, 5}), []};
save -v7 octave_untidy.mat log run1

Y = single(Y(:, :, 1, 1));
Theta = Theta(:, 1) > 40;
mask = sparse(Theta);
save -v7 octave_one_setting.mat Y X Theta mask
